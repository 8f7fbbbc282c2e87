import pytest

from tests.flask_ext.mail.shop import MailmanShop, MailShop
from tests.support.mail_server import MailServer


@pytest.fixture
def server():
    with MailServer() as server:
        yield server


@pytest.fixture(params=[MailShop, MailmanShop], ids=["Flask-Mail", "Flask-Mailman"])
def shop_class(request):
    return request.param


@pytest.fixture
def new_shop(shop_class, server, tmp_path):
    """Makes an app with each mail library in turn, which mails `server`."""
    shops = []

    def new_shop(port=server.port, url=f"sqlite:///{tmp_path}/shop.db", **options):
        shops.append(shop_class(port, url, **options))
        return shops[-1]

    yield new_shop
    for shop in shops:
        shop.close()


@pytest.fixture
def shop(new_shop):
    return new_shop()
