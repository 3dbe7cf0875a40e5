"""The reproduction of the paper, shown: its figures, and its report in HTML and Markdown."""
