import pytest

from tests.db.shop import Shop


@pytest.fixture
def make_shop(tmp_path):
    shops = []

    def make(url=f"sqlite:///{tmp_path}/shop.db", **options):
        shops.append(Shop(url, **options))
        return shops[-1]

    yield make
    for shop in shops:
        shop.engine.dispose()
