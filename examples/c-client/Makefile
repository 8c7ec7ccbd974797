# msgpack-c's pkg-config name is msgpack-c from version 6, and msgpack before.
PACKAGES := libzmq $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)
CFLAGS ?= -O2 -Wall -Wextra
SOURCES := client.c filter.c wire.c

client: $(SOURCES) filter.h wire.h
	$(CC) -std=gnu11 $(CFLAGS) $(shell pkg-config --cflags $(PACKAGES)) -o $@ $(SOURCES) \
		$(shell pkg-config --libs $(PACKAGES)) -lm

clean:
	rm -f client

.PHONY: clean
