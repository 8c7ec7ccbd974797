/* Protocol messages: reading fields from one, and writing one. */
#ifndef WIRE_H
#define WIRE_H

#include <msgpack.h>
#include <stdbool.h>
#include <stdint.h>

typedef const msgpack_object *Map;

/* The message in these bytes, or NULL if they are not one. It lives as long as both arguments. */
Map parse(msgpack_unpacked *store, const void *bytes, size_t size);

/* NULL if the field is absent or nil, or if `map` is not a map. */
const msgpack_object *field(Map map, const char *key);
bool field_is(Map map, const char *key, const char *text);

/* Each returns false, and leaves `out` alone, unless the field is there, of that type and finite. */
bool get_integer(Map map, const char *key, int64_t *out);
bool get_number(Map map, const char *key, double *out);
bool get_vector(Map map, const char *key, double out[3]);
bool get_text(Map map, const char *key, char *out, size_t size);

/* A map being written: begin() it, put fields in, and post() it. */
typedef struct {
    msgpack_sbuffer bytes;
    msgpack_packer packer;
    int fields;
} Message;

void begin(Message *m, const char *type);
void put_integer(Message *m, const char *key, int64_t value);
void put_number(Message *m, const char *key, double value);
void put_numbers(Message *m, const char *key, const double *values, int count);
void put_text(Message *m, const char *key, const char *value);
void put_bool(Message *m, const char *key, bool value);
void put_counts(Message *m, const char *key, const char *const *names, const int64_t *counts, int n);
void post(Message *m, void *socket);

int64_t monotonic_ns(void);

#endif
