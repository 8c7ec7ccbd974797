"""What the emulated receiver does with the commands on its serial port, and so what it sends. No I/O."""
