"""What GPS receivers put on a serial line: NovAtel, UBX and NMEA. `stream` is the way in."""
