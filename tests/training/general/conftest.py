import pytest

from fadecast.model.general.parameters import shipped


@pytest.fixture
def model():
    return shipped()
