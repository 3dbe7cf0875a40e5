from jdse.cli.display import progress_bar, say


def test_in_a_log_every_message_has_a_line_to_itself(capsys):
    with progress_bar() as progress:
        progress(0, 10, "working")
        say("a warning")
    say("the summary")
    assert capsys.readouterr().err.splitlines()[1:] == ["a warning", "the summary"]
