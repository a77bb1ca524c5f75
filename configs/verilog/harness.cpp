// Joins the ports of node.v to a node's links, and gives it one rising clock edge on every tick.
// For a design of your own, change setup(), tick() and result().
#include "bittide.h"

#include <memory>
#include <string>

#include "Vnode.h"
#include "verilated.h"

static VerilatedContext context;
static std::unique_ptr<Vnode> design;
static bittide_link *from_previous, *to_next;
static std::string line;  // what $write has begun

// The Makefile sends $display here, so that each line gets its own tick.
int print_on_tick(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    char *text;
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (length < 0) abort();
    line += text;
    free(text);
    if (!line.empty() && line.back() == '\n') {
        bittide_print("%s", line.c_str());
        line.clear();
    }
    return length;
}

static void clock_edge() {
    design->clk = 0;
    design->eval();
    design->clk = 1;
    design->eval();
    context.timeInc(1);
    if (context.gotError()) bittide_fail("the design stopped on $fatal, $stop or an assertion");
}

static bittide_link *link_with(const char *peer, bittide_link *links, uint32_t count, size_t port_bytes) {
    for (uint32_t i = 0; i < count; i++) {
        if (strcmp(links[i].peer, peer)) continue;
        if (links[i].frame_size == port_bytes) return &links[i];
        bittide_fail("the link with %s has frames of %u bytes, which do not fit the port. Set frame_size = %zu",
                     peer, links[i].frame_size, port_bytes);
    }
    bittide_fail("the design needs a link with %s, and there is none", peer);
}

static void setup(bittide_node *node) {
    uint32_t count = node->member_count;
    uint32_t position = 0;
    while (strcmp(node->members[position].name, node->name)) position++;
    const char *previous = node->members[(position + count - 1) % count].name;
    const char *next = node->members[(position + 1) % count].name;
    from_previous = link_with(previous, node->inputs, node->input_count, sizeof design->rx);
    to_next = link_with(next, node->outputs, node->output_count, sizeof design->tx);

    context.fatalOnError(false);  // clock_edge() reports it instead
    design = std::make_unique<Vnode>(&context);
    design->is_first = position == 0;
    design->hold = bittide_param_int("hold", 10);
    design->reset = 1;
    clock_edge();
    design->reset = 0;
}

static void tick(bittide_node *) {
    if (context.gotFinish()) return;
    memcpy(&design->rx, from_previous->frame, sizeof design->rx);
    clock_edge();
    memcpy(to_next->frame, &design->tx, sizeof design->tx);
    if (context.gotFinish()) bittide_end_run();
}

static const char *result(bittide_node *) {
    return bittide_format("{\"laps\": %u, \"lap_ticks\": %u}", design->laps, design->lap_ticks);
}

int main(int argc, char **argv) {
    context.commandArgs(argc, argv);
    bittide_app app = {};
    app.setup = setup;
    app.tick = tick;
    app.result = result;
    int status = bittide_run(app);
    if (design) design->final();
    design.reset();
    if (!line.empty()) bittide_print("%s", line.c_str());
    return status;
}
