/* Every node learns the largest of the nodes' numbers, by passing on the largest that it has heard of.
 * On each tick it also checks that every frame was sent exactly one logical latency ago. */
#include "bittide.h"

#include <inttypes.h>

typedef struct {
    uint32_t largest; /* never 0, so a frame of zeros is an idle one */
    uint32_t sent_on; /* the low bits of the sender's tick */
} frame;

static uint32_t own, largest;
static int64_t learnt_on;
static uint64_t frames_checked;

static void require_room(const bittide_link *links, uint32_t count) {
    for (uint32_t i = 0; i < count; i++)
        if (links[i].frame_size < sizeof(frame)) bittide_fail("frame_size must be at least %zu", sizeof(frame));
}

static void setup(bittide_node *node) {
    require_room(node->inputs, node->input_count);
    require_room(node->outputs, node->output_count);
    uint64_t hash = node->seed;
    for (const char *letter = node->name; *letter; letter++) hash = (hash + (uint8_t)*letter) * 0x9E3779B97F4A7C15u;
    own = (uint32_t)bittide_param_int("number", 1 + (long long)(hash >> 32) % 900);
    largest = own;
    learnt_on = node->start_tick;
}

static void tick(bittide_node *node) {
    for (uint32_t i = 0; i < node->input_count; i++) {
        const bittide_link *link = &node->inputs[i];
        frame heard;
        memcpy(&heard, link->frame, sizeof heard);
        if (!heard.largest) continue;
        if (heard.sent_on != (uint32_t)(node->now - link->logical_latency))
            bittide_fail("the frame from %s is not the one that was due", link->peer);
        frames_checked++;
        if (heard.largest > largest) {
            largest = heard.largest;
            learnt_on = node->now;
            bittide_print("%s tells of %" PRIu32, link->peer, largest);
        }
    }
    frame told = {largest, (uint32_t)node->now};
    for (uint32_t i = 0; i < node->output_count; i++) memcpy(node->outputs[i].frame, &told, sizeof told);
}

static const char *result(bittide_node *node) {
    (void)node;
    return bittide_format(
        "{\"own\": %" PRIu32 ", \"largest\": %" PRIu32 ", \"learnt_on\": %" PRId64 ", \"frames_checked\": %" PRIu64 "}",
        own, largest, learnt_on, frames_checked);
}

int main(void) {
    return bittide_run((bittide_app){.setup = setup, .tick = tick, .result = result});
}
