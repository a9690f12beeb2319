import pytest

from tests.card.stand_in import cpu_as_a_card


@pytest.fixture(scope="module")
def _card_in_place():
    with cpu_as_a_card() as stand_in:
        yield stand_in


@pytest.fixture
def card(_card_in_place):
    """The stand-in driver, while the CPU takes a card's place."""
    yield _card_in_place
    faults = _card_in_place.faults[:]
    for noted in (_card_in_place.faults, _card_in_place.launches, _card_in_place.failing):
        noted.clear()
    if faults:
        raise faults[0]
