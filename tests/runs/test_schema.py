"""The schema names every field that a checkpoint must hold, under the names that stored files have."""

import dataclasses
import pathlib

import numpy as np
import pytest

from mlsa_jax._runs import schema

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
RECORDS = {name: form for name, form in vars(schema).items() if isinstance(form, schema.RecordForm)}


@pytest.mark.parametrize("name", RECORDS)
def test_each_field_of_a_stored_dataclass_has_one_entry(name):
    form = RECORDS[name]
    fields = [field.name for field in dataclasses.fields(form.record)]
    assert sorted(entry.field for entry in form.entries) == sorted(fields)
    assert len({entry.name for entry in form.entries}) == len(fields)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("version-[23]-*.npz")), ids=lambda path: path.stem)
def test_a_stored_run_is_written_back_as_it_was_read(path):
    with np.load(path) as file:
        stored = {name: file[name] for name in file if name.startswith(("search.", "carry.", "sensitivity."))}
    written = dict(schema.flattened(schema.entries_of(schema.run_from(schema.nested(stored)))))
    for name, array in stored.items():
        np.testing.assert_array_equal(written[name], array, strict=True)
    if path.stem.startswith(f"version-{schema.VERSION}"):
        assert written.keys() == stored.keys()


def test_an_entry_that_the_schema_lacks_is_not_passed_over():
    with np.load(FIXTURES / "version-3-fit.npz") as file:
        entries = schema.nested(dict(file) | {"search.novelty": np.zeros(1)})
    with pytest.raises(KeyError, match="novelty"):
        schema.run_from(entries)
