"""What a district needs beyond one process: the job queue and its workers, roll-up, backups and moves."""
