"""A file for each section, whose `report(plan)` yields Markdown as soon as it is measured."""
