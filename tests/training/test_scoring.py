from fadecast.training.scoring import overall


def test_overall_figures_are_medians_of_the_data_sets_with_enough_forecasts():
    sets = [
        {"50 %": {"cells": count, "eol_median": value, "width_median": value, "coverage": value}}
        for value, count in [(1, 30), (2, 30), (9, 900), (99, 29)]
    ]
    assert overall(sets) == {"50 %": {"eol_median": 2, "width_median": 2, "coverage": 4}}
    assert overall(sets[-1:])["50 %"]["eol_median"] == 99
