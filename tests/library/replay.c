/* Make the calls of calls.bin, and write what each step gives to results.bin. */
#include <stdio.h>
#include <string.h>

#include "calls.h"

static navsvc nav;
static int64_t saved[NAVSVC_SAVED_BYTES / 8];

static int step(int64_t time_ns, FILE *results) {
    navsvc_status status;
    navsvc_solution solution = {0};
    navsvc_receiver receiver = {0};
    int64_t verdicts[16] = {0};
    if (navsvc_step(&nav, time_ns) || navsvc_get_status(&nav, &status)) return 1;
    if (navsvc_get_solution(&nav, &solution) != (status.has_solution ? NAVSVC_OK : NAVSVC_NO_SOLUTION)) return 1;
    if (navsvc_get_receiver(&nav, &receiver) != (NAVSVC_CLOSED_LOOP ? NAVSVC_OK : NAVSVC_UNSUPPORTED)) return 1;
    for (size_t at = 0; at < (size_t)status.verdicts; at++) {
        navsvc_verdict one;
        if (navsvc_get_verdict(&nav, &one, at)) return 1;
        verdicts[one.verdict]++;
    }
    fwrite(&status, sizeof status, 1, results);
    fwrite(&solution, sizeof solution, 1, results);
    fwrite(&receiver, sizeof receiver, 1, results);
    fwrite(verdicts, sizeof verdicts, 1, results);
    return 0;
}

static int restart(int64_t now_ns) {
    if (navsvc_save(&nav, saved, sizeof saved)) return 1;
    memset(&nav, 0xA5, sizeof nav);
    return navsvc_start(&nav, sizeof nav) || navsvc_restore(&nav, saved, sizeof saved, now_ns);
}

int main(void) {
    FILE *calls = fopen("calls.bin", "rb"), *results = fopen("results.bin", "wb");
    Call call;
    if (!calls || !results || navsvc_start(&nav, sizeof nav)) return 1;
    while (fread(&call, sizeof call, 1, calls)) {
        int failed = call.kind == FIX      ? navsvc_submit_fix(&nav, &call.given.fix)
                     : call.kind == STEP   ? step(call.time_ns, results)
                     : call.kind == UPLOAD ? navsvc_upload_state(&nav, &call.given.state, call.time_ns)
                     : call.kind == BURN   ? navsvc_announce_burn(&nav, &call.given.burn)
                     : call.kind == RESET  ? navsvc_reset(&nav)
                                           : restart(call.time_ns);
        if (failed) {
            printf("a call of kind %d gave %d\n", (int)call.kind, failed);
            return 1;
        }
    }
    return fclose(results) != 0;
}
