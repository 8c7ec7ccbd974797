# msgpack-c's pkg-config name is msgpack-c from version 6, and msgpack before.
PACKAGES := libzmq $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)
CFLAGS ?= -O2 -Wall -Wextra
SHARED := client.c wire.c filter.h navigation.h wire.h

client: simple.c filter.c $(SHARED)
library-client: library.c lib/libnavsvc.a $(SHARED)

client library-client:
	$(CC) -std=gnu11 $(CFLAGS) -Ilib $(shell pkg-config --cflags $(PACKAGES)) -o $@ $(filter-out %.h,$^) \
		$(shell pkg-config --libs $(PACKAGES)) -lm

clean:
	rm -f client library-client

.PHONY: clean
