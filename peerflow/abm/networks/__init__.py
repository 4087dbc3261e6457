"""Where networks come from: files, generators and rewiring. And who matters most in one."""
