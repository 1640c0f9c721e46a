"""Running a study as a whole, with its log, its folder and its checkpoints. Both ways in call these."""
