"""Tables, views, migrations and queries. Imports nothing from the program."""
