import pytest

from fadecast.model.general import shipped


@pytest.fixture
def model():
    return shipped()
