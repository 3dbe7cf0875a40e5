"""The table of formats leads to their readers, and makes the lists in the help and in messages."""

import pytest
from click.testing import CliRunner

from jdse import ReadOptions
from jdse.cli.estimate import estimate
from jdse.errors import InputError
from jdse.io.formats import NETWORK_FORMATS, TABLE_FORMATS
from jdse.io.networks import load_grid
from jdse.io.tables import read_table


def test_each_line_names_functions_that_exist():
    assert all(callable(each.read) for each in NETWORK_FORMATS)
    assert all(callable(each.read) and callable(each.write) for each in TABLE_FORMATS)


def test_the_help_and_the_refusals_list_every_format(tmp_path):
    (text := tmp_path / "notes.txt").write_text("nothing of note")
    (markup := tmp_path / "notes.xml").write_text("<?xml version='1.0'?>")
    with pytest.raises(InputError) as no_network:
        load_grid(text)
    with pytest.raises(InputError) as no_table:
        read_table(markup, "readings", (), ReadOptions())
    usage = " ".join(CliRunner().invoke(estimate, ["--help"]).output.split())
    for formats, refusal in [(NETWORK_FORMATS, no_network), (TABLE_FORMATS, no_table)]:
        assert all(each.name in usage and each.name in str(refusal.value) for each in formats)
