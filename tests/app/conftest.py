from tests.db.conftest import make_shop  # noqa: F401
