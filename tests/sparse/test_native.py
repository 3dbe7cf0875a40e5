"""Without a working C compiler, the algebra is JAX's own."""

import pytest

from jdse.sparse import native

build = native.binary.__wrapped__


@pytest.mark.parametrize(("variable", "value"), [("JDSE_NATIVE", "0"), ("CC", "no-such-compiler")])
def test_no_compiler_is_no_error(monkeypatch, recwarn, variable, value):
    monkeypatch.setenv(variable, value)
    assert build() is None
    assert not recwarn


@pytest.mark.skipif(not native.compiler(), reason="there is no C compiler")
def test_a_compiler_that_fails_is_warned_of_with_its_words(monkeypatch):
    monkeypatch.setattr(native, "_LOADED", {})
    monkeypatch.setenv("CC", f"{native.compiler()[0]} --no-such-flag")
    with pytest.warns(RuntimeWarning, match="(?s)more slowly.*no-such-flag"):
        assert build() is None
