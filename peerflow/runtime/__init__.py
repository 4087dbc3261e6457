"""What every engine needs during a run: batches, threads, random streams, events and stopping rules."""
