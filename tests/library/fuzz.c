/* The calls of calls.bin, some of them damaged, among arbitrary others. Usage: fuzz SEED. */
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "calls.h"

#define GUARDED(kind, name) \
    static struct {         \
        uint8_t low[4096];  \
        kind it;            \
        uint8_t high[4096]; \
    } name
#define INTACT(name) (!memcmp(name.low, paint, sizeof paint) && !memcmp(name.high, paint, sizeof paint))

typedef struct {
    int64_t words[NAVSVC_SAVED_BYTES / 8];
} Saved;

GUARDED(navsvc, nav);
GUARDED(Saved, saved);
GUARDED(navsvc_solution, solution);
GUARDED(navsvc_verdict, verdict);
static uint8_t paint[4096];
static uint64_t seed;

static uint64_t draw(void) {
    seed ^= seed << 13;
    seed ^= seed >> 7;
    return seed ^= seed << 17;
}

static void damage(void *bytes, size_t size) {
    const double odd[] = {NAN, INFINITY, -INFINITY, 0, 1e-320, 1e308, -1, 1e-9, 1e9, 7e6, 1e12};
    char *word = (char *)bytes + draw() % (size / 8) * 8;
    uint64_t bits;
    memcpy(&bits, word, 8);
    bits = draw() % 2 ? draw() : bits ^ (uint64_t)1 << draw() % 64;
    memcpy(word, draw() % 2 ? (void *)&bits : (void *)&odd[draw() % (sizeof odd / 8)], 8);
}

static int arbitrary(const navsvc_fix *fix, int64_t now_ns) {
    navsvc_state state = {now_ns - (int64_t)(draw() % 100000000000), 10, 0.1, {0}, {0}};
    navsvc_burn burn = {now_ns + (int64_t)(draw() % 100000000000), 20, 0.1, {0, 0.1, 0}};
    navsvc_earth earth = {now_ns, 1e-6, 1e-6, -18, 0, 0, 0};
    memcpy(state.position_m, fix->position_m, sizeof state.position_m);
    memcpy(state.velocity_mps, fix->velocity_mps, sizeof state.velocity_mps);
    damage(&state, sizeof state), damage(&burn, sizeof burn), damage(&earth, sizeof earth);
    switch (draw() % 9) {
        case 0: return navsvc_upload_state(&nav.it, &state, draw() % 4 ? now_ns : (int64_t)draw());
        case 1: return navsvc_announce_burn(&nav.it, &burn);
        case 2: return navsvc_set_earth(&nav.it, &earth);
        case 3: return navsvc_set_degree(&nav.it, draw() % 80);
        case 4: return navsvc_save(&nav.it, &saved.it, sizeof saved.it - draw() % 2);
        case 5: return navsvc_reset(&nav.it);
        case 6:
            for (int left = 30; left; left--) navsvc_submit_fix(&nav.it, fix);
            return navsvc_submit_fix(&nav.it, NULL);
        case 7: return navsvc_step(&nav.it, draw() % 2 ? (int64_t)draw() : now_ns + (int64_t)(draw() >> 14));
        default:
            if (draw() % 2) damage(&saved.it, sizeof saved.it);
            navsvc_start(&nav.it, sizeof nav.it);
            return navsvc_restore(&nav.it, &saved.it, sizeof saved.it, now_ns);
    }
}

int main(int count, char **words) {
    FILE *calls = fopen("calls.bin", "rb");
    long solutions = 0, refusals = 0;
    navsvc_fix last = {0};
    Call call;
    assert(count == 2 && calls);
    seed = 0x9E3779B97F4A7C15u * (uint64_t)atoi(words[1]);
    memset(paint, 0xA5, sizeof paint), memset(&nav, 0xA5, sizeof nav), memset(&saved, 0xA5, sizeof saved);
    memset(&solution, 0xA5, sizeof solution), memset(&verdict, 0xA5, sizeof verdict);
    assert(navsvc_step(&nav.it, 1) == NAVSVC_NOT_STARTED);
    assert(navsvc_start(NULL, sizeof nav.it) == NAVSVC_BAD_ARGUMENT);
    assert(navsvc_start(&nav.it, sizeof nav.it - 1) == NAVSVC_BAD_ARGUMENT);
    assert(navsvc_start(&nav.it, sizeof nav.it) == NAVSVC_OK);
    while (fread(&call, sizeof call, 1, calls)) {
        int result = draw() % 50 ? 0 : arbitrary(&last, call.time_ns);
        assert(NAVSVC_UNSUPPORTED <= result && result <= NAVSVC_OK);
        refusals += result != NAVSVC_OK;
        if (call.kind == FIX) {
            last = call.given.fix;
            if (draw() % 4 == 0) damage(&call.given.fix, sizeof last);
            navsvc_submit_fix(&nav.it, &call.given.fix);
        } else if (navsvc_step(&nav.it, call.time_ns) == NAVSVC_OK) {
            for (size_t at = 0; navsvc_get_verdict(&nav.it, &verdict.it, at) == NAVSVC_OK;) at++;
            if (navsvc_get_solution(&nav.it, &solution.it) != NAVSVC_OK) continue;
            for (int i = 0; i < 21; i++)
                assert(isfinite(solution.it.covariance[i]) && isfinite(solution.it.position_m[i % 3]));
            solutions++;
        }
    }
    assert(INTACT(nav) && INTACT(saved) && INTACT(solution) && INTACT(verdict));
    printf("%ld %ld\n", solutions, refusals);
    return 0;
}
