from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table="fadecast_format")
with context.begin_transaction():
    context.run_migrations()
