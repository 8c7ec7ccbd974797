#include "wire.h"

#include <math.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { VERSION = 1, MAX_BYTES = 65536 };

int64_t monotonic_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

Map parse(msgpack_unpacked *store, const void *bytes, size_t size) {
    size_t used = 0;
    int64_t version;
    if (size > MAX_BYTES || msgpack_unpack_next(store, bytes, size, &used) != MSGPACK_UNPACK_SUCCESS)
        return NULL;
    Map map = &store->data;
    return used == size && get_integer(map, "v", &version) && version == VERSION ? map : NULL;
}

static bool equals(const msgpack_object *o, const char *text) {
    return o && o->type == MSGPACK_OBJECT_STR && o->via.str.size == strlen(text) &&
           memcmp(o->via.str.ptr, text, o->via.str.size) == 0;
}

const msgpack_object *field(Map map, const char *key) {
    if (!map || map->type != MSGPACK_OBJECT_MAP) return NULL;
    for (uint32_t i = 0; i < map->via.map.size; i++) {
        const msgpack_object_kv *pair = &map->via.map.ptr[i];
        if (equals(&pair->key, key)) return pair->val.type == MSGPACK_OBJECT_NIL ? NULL : &pair->val;
    }
    return NULL;
}

bool field_is(Map map, const char *key, const char *text) { return equals(field(map, key), text); }

bool get_integer(Map map, const char *key, int64_t *out) {
    const msgpack_object *o = field(map, key);
    if (!o || o->type != MSGPACK_OBJECT_POSITIVE_INTEGER || o->via.u64 > INT64_MAX) return false;
    *out = (int64_t)o->via.u64;
    return true;
}

static double as_number(const msgpack_object *o) {
    switch (o ? o->type : MSGPACK_OBJECT_NIL) {
    case MSGPACK_OBJECT_POSITIVE_INTEGER: return (double)o->via.u64;
    case MSGPACK_OBJECT_NEGATIVE_INTEGER: return (double)o->via.i64;
    case MSGPACK_OBJECT_FLOAT32:
    case MSGPACK_OBJECT_FLOAT64: return o->via.f64;
    default: return NAN;
    }
}

bool get_number(Map map, const char *key, double *out) {
    double value = as_number(field(map, key));
    if (!isfinite(value)) return false;
    *out = value;
    return true;
}

bool get_vector(Map map, const char *key, double out[3]) {
    const msgpack_object *o = field(map, key);
    double values[3];
    if (!o || o->type != MSGPACK_OBJECT_ARRAY || o->via.array.size != 3) return false;
    for (int i = 0; i < 3; i++)
        if (!isfinite(values[i] = as_number(&o->via.array.ptr[i]))) return false;
    memcpy(out, values, sizeof values);
    return true;
}

bool get_text(Map map, const char *key, char *out, size_t size) {
    const msgpack_object *o = field(map, key);
    if (!o || o->type != MSGPACK_OBJECT_STR || o->via.str.size >= size) return false;
    memcpy(out, o->via.str.ptr, o->via.str.size);
    out[o->via.str.size] = '\0';
    return true;
}

static void pack_text(Message *m, const char *text) {
    msgpack_pack_str(&m->packer, strlen(text));
    msgpack_pack_str_body(&m->packer, text, strlen(text));
}

static void put_key(Message *m, const char *key) {
    pack_text(m, key);
    m->fields++;
}

void begin(Message *m, const char *type) {
    msgpack_sbuffer_init(&m->bytes);
    msgpack_packer_init(&m->packer, &m->bytes, msgpack_sbuffer_write);
    msgpack_pack_map(&m->packer, 0); /* One byte, in which post() puts the count: at most 15. */
    m->fields = 0;
    put_text(m, "type", type);
    put_integer(m, "v", VERSION);
}

void put_integer(Message *m, const char *key, int64_t value) {
    put_key(m, key);
    msgpack_pack_int64(&m->packer, value);
}

void put_number(Message *m, const char *key, double value) {
    put_key(m, key);
    msgpack_pack_double(&m->packer, value);
}

void put_numbers(Message *m, const char *key, const double *values, int count) {
    put_key(m, key);
    msgpack_pack_array(&m->packer, count);
    for (int i = 0; i < count; i++) msgpack_pack_double(&m->packer, values[i]);
}

void put_text(Message *m, const char *key, const char *value) {
    put_key(m, key);
    pack_text(m, value);
}

void put_bool(Message *m, const char *key, bool value) {
    put_key(m, key);
    if (value) msgpack_pack_true(&m->packer);
    else msgpack_pack_false(&m->packer);
}

void put_counts(Message *m, const char *key, const char *const *names, const int64_t *counts, int n) {
    put_key(m, key);
    msgpack_pack_map(&m->packer, n);
    for (int i = 0; i < n; i++) {
        pack_text(m, names[i]);
        msgpack_pack_int64(&m->packer, counts[i]);
    }
}

void post(Message *m, void *socket) {
    put_integer(m, "sent_ns", monotonic_ns());
    m->bytes.data[0] |= (char)m->fields;
    /* Never block on a peer that is away: the gap in `seq` tells the logger what was lost. */
    zmq_send(socket, m->bytes.data, m->bytes.size, ZMQ_DONTWAIT);
    msgpack_sbuffer_destroy(&m->bytes);
}
