"""Alembic migrations, run by `schema.upgrade`. A released one is never edited."""
