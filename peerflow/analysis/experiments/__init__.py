"""Network experiments: who should get a programme, and what difference the network makes."""
