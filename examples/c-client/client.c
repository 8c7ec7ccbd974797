/* A navigation service for navsim, as docs/reference/protocol.md describes one. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <zmq.h>

#include "navigation.h"
#include "wire.h"

enum { SOLUTION, INNOVATION, HEALTH, ACK, STREAMS };
static const char *const STREAM_NAMES[STREAMS] = {"solution", "innovation", "health", "ack"};

static const int64_t LATEST_NS = 6307200000000000000; /* The schemas' limit on a time. */

typedef struct {
    void *gps, *ground;
    char name[64], run_id[256];
    bool welcomed;
    int patience_ms; /* How long the emulator may be silent before we say hello again. */
    double position_sigma, velocity_sigma; /* For fixes that state none. */
    int64_t sent[STREAMS], malformed, cycle_ns;
    Fix waiting[MAX_WAITING];
    int waiting_count;
} Client;

static void begin_report(Client *c, Message *m, int stream, int64_t time_ns) {
    begin(m, STREAM_NAMES[stream]);
    put_integer(m, "time_ns", time_ns);
    put_integer(m, "seq", c->sent[stream]++);
}

static void send_hello(Client *c, void *socket) {
    Message m;
    begin(&m, "hello");
    put_text(&m, "role", "nav");
    put_text(&m, "boot_id", c->name);
    post(&m, socket);
}

static void send_done(Client *c, int64_t time_ns) {
    Message m;
    begin(&m, "done");
    put_integer(&m, "time_ns", time_ns);
    post(&m, c->gps);
}

static void send_verdict(Client *c, const Verdict *verdict) {
    Message m;
    begin_report(c, &m, INNOVATION, verdict->time_ns);
    put_text(&m, "verdict", verdict->name);
    put_number(&m, "age_s", (c->cycle_ns - verdict->time_ns) * 1e-9);
    if (verdict->dof) {
        put_numbers(&m, "residuals", verdict->innovation.residuals, verdict->dof);
        put_integer(&m, "dof", verdict->dof);
        put_number(&m, "nis", verdict->innovation.nis);
        put_number(&m, "test_ratio", verdict->innovation.test_ratio);
    }
    post(&m, c->ground);
}

static void send_solution(Client *c, const Outcome *outcome) {
    Message m;
    begin_report(c, &m, SOLUTION, c->cycle_ns);
    put_numbers(&m, "position_m", outcome->state, 3);
    put_numbers(&m, "velocity_mps", outcome->state + 3, 3);
    put_numbers(&m, "covariance", outcome->covariance, 21);
    put_text(&m, "mode", outcome->mode);
    if (outcome->fix_sent_ns) put_integer(&m, "fix_sent_ns", outcome->fix_sent_ns);
    post(&m, c->ground);
}

static void run_cycle(Client *c) {
    static Outcome outcome;
    int64_t began_ns = monotonic_ns();
    outcome.verdict_count = outcome.fix_sent_ns = 0;
    navigation_cycle(c->cycle_ns, c->waiting, c->waiting_count, &outcome);
    for (int i = 0; i < outcome.verdict_count; i++) send_verdict(c, &outcome.verdicts[i]);
    if (outcome.solved) send_solution(c, &outcome);
    Message m;
    begin_report(c, &m, HEALTH, c->cycle_ns);
    put_text(&m, "mode", outcome.mode);
    put_integer(&m, "filter_ns", monotonic_ns() - began_ns);
    put_integer(&m, "messages", c->waiting_count);
    if (c->malformed) put_counts(&m, "dropped", (const char *[]){"malformed"}, &c->malformed, 1);
    post(&m, c->ground);
    c->waiting_count = 0;
    c->malformed = 0;
}

/* Each on_...() returns false if its message is not a valid one. */

static bool on_welcome(Client *c, Map message) {
    char run_id[sizeof c->run_id];
    int64_t period_ns;
    double speed = 0;
    if (!get_text(message, "run_id", run_id, sizeof run_id)) return false;
    if (!get_integer(message, "period_ns", &period_ns)) return false;
    if (strcmp(run_id, c->run_id) != 0) {
        strcpy(c->run_id, run_id);
        navigation_start();
        c->cycle_ns = c->waiting_count = 0;
    }
    get_number(message, "speed", &speed);
    c->patience_ms = 500 + (speed > 0 ? (int)(period_ns * 1e-6 / speed) : 0);
    Map data_sheet = field(field(message, "config"), "data_sheet");
    get_number(data_sheet, "position_sigma_m", &c->position_sigma);
    get_number(data_sheet, "velocity_sigma_mps", &c->velocity_sigma);
    c->welcomed = true;
    send_done(c, 0);
    return true;
}

static bool on_tick(Client *c, Map message) {
    int64_t time_ns;
    if (!get_integer(message, "time_ns", &time_ns)) return false;
    if (!c->welcomed) return true;
    if (time_ns > c->cycle_ns) {
        c->cycle_ns = time_ns;
        run_cycle(c);
    }
    send_done(c, time_ns);
    return true;
}

static bool on_fix(Client *c, Map message) {
    Fix fix = {0};
    if (!get_integer(message, "time_ns", &fix.time_ns) || fix.time_ns > LATEST_NS) return false;
    if (!get_vector(message, "position_m", fix.value)) return false;
    fix.size = get_vector(message, "velocity_mps", fix.value + 3) ? 6 : 3;
    for (int i = 0; i < 6; i++) fix.sigma[i] = i < 3 ? c->position_sigma : c->velocity_sigma;
    get_vector(message, "position_sigma_m", fix.sigma);
    get_vector(message, "velocity_sigma_mps", fix.sigma + 3);
    get_number(message, "velocity_latency_s", &fix.velocity_latency_s);
    get_integer(message, "sent_ns", &fix.sent_ns);
    if (fix.velocity_latency_s < 0 || fix.velocity_latency_s > 10) return false;
    for (int i = 0; i < fix.size; i++)
        if (fix.sigma[i] < 1e-9 || fix.sigma[i] > 1e9) return false;
    if (c->waiting_count < MAX_WAITING) c->waiting[c->waiting_count++] = fix;
    return true;
}

static bool on_command(Client *c, Map message) {
    int64_t id;
    if (!get_integer(message, "id", &id)) return false;
    bool reset = field_is(message, "action", "reset");
    if (reset) navigation_start();
    Message m;
    begin_report(c, &m, ACK, c->cycle_ns);
    put_integer(&m, "id", id);
    put_bool(&m, "accepted", reset);
    if (!reset) put_text(&m, "reason", "this client knows only reset");
    post(&m, c->ground);
    return true;
}

static bool handle(Client *c, void *from, Map message) {
    if (!message) return false;
    if (field_is(message, "type", "command")) return on_command(c, message);
    if (from == c->ground) return true;
    if (field_is(message, "type", "welcome")) return on_welcome(c, message);
    if (field_is(message, "type", "tick")) return on_tick(c, message);
    if (field_is(message, "type", "fix")) return on_fix(c, message);
    return true;
}

/* Handle the next message part on a socket. Returns whether it was a `bye`. */
static bool receive(Client *c, void *socket) {
    zmq_msg_t part;
    msgpack_unpacked store;
    bool bye = false;
    zmq_msg_init(&part);
    msgpack_unpacked_init(&store);
    if (zmq_msg_recv(&part, socket, ZMQ_DONTWAIT) >= 0) {
        Map message = parse(&store, zmq_msg_data(&part), zmq_msg_size(&part));
        bye = field_is(message, "type", "bye");
        c->malformed += !handle(c, socket, message);
    }
    msgpack_unpacked_destroy(&store);
    zmq_msg_close(&part);
    return bye;
}

static void serve(Client *c) {
    zmq_pollitem_t links[] = {{c->gps, 0, ZMQ_POLLIN, 0}, {c->ground, 0, ZMQ_POLLIN, 0}};
    send_hello(c, c->ground);
    send_hello(c, c->gps);
    for (;;) {
        if (zmq_poll(links, 2, c->patience_ms) == 0) send_hello(c, c->gps);
        if (links[1].revents) receive(c, c->ground);
        if (links[0].revents && receive(c, c->gps)) return;
    }
}

static void leave(Client *c) {
    zmq_pollitem_t link = {c->ground, 0, ZMQ_POLLIN, 0};
    for (int attempt = 0; attempt < 10; attempt++) {
        Message m;
        begin(&m, "bye");
        put_counts(&m, "sent", STREAM_NAMES, c->sent, STREAMS);
        post(&m, c->ground);
        while (zmq_poll(&link, 1, 500) > 0)
            if (receive(c, c->ground)) return;
    }
}

static void *connect_to(void *context, const char *address, const char *name) {
    void *socket = zmq_socket(context, ZMQ_DEALER);
    int linger_ms = 0, queue = 100000;
    zmq_setsockopt(socket, ZMQ_ROUTING_ID, name, strlen(name));
    zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    zmq_setsockopt(socket, ZMQ_SNDHWM, &queue, sizeof queue);
    if (zmq_connect(socket, address) == 0) return socket;
    fprintf(stderr, "client: cannot use %s: %s\n", address, zmq_strerror(zmq_errno()));
    return NULL;
}

int main(int argc, char **argv) {
    static Client c = {.patience_ms = 500, .position_sigma = 10, .velocity_sigma = 0.1};
    if (argc != 3) {
        fprintf(stderr, "usage: client EMULATOR LOGGER, each an address like tcp://127.0.0.1:5601\n");
        return 2;
    }
    snprintf(c.name, sizeof c.name, "nav:%d:%lld", (int)getpid(), (long long)monotonic_ns());
    void *context = zmq_ctx_new();
    c.gps = connect_to(context, argv[1], c.name);
    c.ground = connect_to(context, argv[2], c.name);
    if (!c.gps || !c.ground) return 2;
    serve(&c);
    leave(&c);
    zmq_close(c.gps);
    zmq_close(c.ground);
    return zmq_ctx_term(context);
}
