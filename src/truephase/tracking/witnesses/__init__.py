"""How the PMUs stand to each other, as the data shows: who is near whom, and who is in step."""
