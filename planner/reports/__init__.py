"""A plan as people and programs take it: text, JSON, pages and exports."""
