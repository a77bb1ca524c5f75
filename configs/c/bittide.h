/* bittide.h: makes a C or C++ program the application of a bittide node. It speaks version 1 of the
 * protocol that the manual describes under "Other languages". Include it first, and in one file only.
 *
 *     static void tick(bittide_node *node) {
 *         memcpy(node->outputs[0].frame, node->inputs[0].frame, 8);
 *     }
 *     int main(void) {
 *         return bittide_run((bittide_app){.tick = tick});
 *     }
 */
#ifndef BITTIDE_H
#define BITTIDE_H

#if defined(__STRICT_ANSI__) && !defined(_XOPEN_SOURCE)
#define _XOPEN_SOURCE 700
#endif
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BITTIDE_VERSION 1
#define BITTIDE_FORMAT(position) __attribute__((format(printf, position, position + 1)))

typedef struct {
    const char *peer; /* the node at the other end */
    uint32_t frame_size;
    int64_t logical_latency;
    int up;
    uint8_t *frame; /* during tick(): the frame that is read, or the one to send, which starts as zeros */
} bittide_link;

typedef struct {
    const char *name;
    int64_t start_tick;
} bittide_member;

typedef struct {
    const char *name;
    const char *folder; /* this node's own, for files */
    const char *params; /* a JSON object; see bittide_param() */
    uint64_t seed;
    int64_t start_tick; /* the first that this process runs, which is later after a restart */
    int64_t now;
    uint32_t input_count, output_count, member_count;
    bittide_link *inputs, *outputs;
    bittide_member *members; /* every node of the network */
} bittide_node;

/* Any of these may be left out. */
typedef struct {
    void (*setup)(bittide_node *);
    void (*tick)(bittide_node *);
    void (*link_down)(bittide_node *, bittide_link *);
    void (*link_up)(bittide_node *, bittide_link *);
    const char *(*result)(bittide_node *); /* returns JSON, which bittide_format() can make */
} bittide_app;

/* Calls the application until the run ends, and returns 0. Whatever follows it in main() is the teardown. */
static inline int bittide_run(bittide_app app);
/* The JSON text from the value of a parameter onwards, or NULL if there is none of that name. */
static inline const char *bittide_param(const char *name);
static inline long long bittide_param_int(const char *name, long long otherwise);
/* Formats into a buffer that lasts until the next call. */
static inline const char *bittide_format(const char *format, ...) BITTIDE_FORMAT(1);
/* Prints a line on the present tick. printf() works too, but its lines get the first tick of a block. */
static inline void bittide_print(const char *format, ...) BITTIDE_FORMAT(1);
/* Adds an entry to the journal. The format must give a JSON object. */
static inline void bittide_record(const char *kind, const char *format, ...) BITTIDE_FORMAT(2);
static inline void bittide_end_run(void);
static inline void bittide_count(const char *name, const char *help, double amount);
static inline void bittide_gauge(const char *name, const char *help, double value);
/* Ends the run as an app_error on the present tick, and exits. So do assert(), exit() and a crash. */
static inline void bittide_fail(const char *format, ...) BITTIDE_FORMAT(1) __attribute__((noreturn));

/* ---- The rest is the implementation. ---- */

enum {
    BT_SETUP = 1, BT_BLOCK, BT_LINK_DOWN, BT_LINK_UP, BT_RESULT, BT_END,
    BT_DONE = 16, BT_FRAMES, BT_VALUE, BT_FAIL,
    BT_PRINT = 32, BT_RECORD, BT_END_RUN, BT_COUNT, BT_GAUGE
};

typedef struct {
    uint8_t *data;
    size_t size;
} bt_buffer;

static struct {
    bittide_node node;
    FILE *in;
    int out;
    pid_t pid;
    int owes_reply;
    int64_t first;  /* the block's first tick ... */
    uint32_t count; /* ... and how many it has; 0 between blocks */
    uint8_t *next;  /* the request's next field */
    bt_buffer request, frames;
    char *formatted, *note;
    uint8_t unsent[1 << 16];
    size_t unsent_size;
} bt;

static inline void *bt_reserve(bt_buffer *buffer, size_t size) {
    if (size >= buffer->size) {
        buffer->size = size + 1;
        buffer->data = (uint8_t *)realloc(buffer->data, buffer->size);
        if (!buffer->data) abort();
    }
    return buffer->data;
}

/* Writing allocates nothing, so that a signal handler may do it. */
static inline void bt_flush(void) {
    for (size_t done = 0; done < bt.unsent_size;) {
        ssize_t written = write(bt.out, bt.unsent + done, bt.unsent_size - done);
        if (written >= 0) done += (size_t)written;
        else if (errno != EINTR) break; /* the emulator has gone, as the next read will show */
    }
    bt.unsent_size = 0;
}

static inline void bt_put(const void *data, size_t size) {
    for (size_t done = 0; done < size;) {
        size_t room = sizeof bt.unsent - bt.unsent_size;
        size_t part = size - done < room ? size - done : room;
        memcpy(bt.unsent + bt.unsent_size, (const uint8_t *)data + done, part);
        bt.unsent_size += part;
        done += part;
        if (part == room) bt_flush();
    }
}

static inline void bt_put_int(uint64_t value, size_t size) {
    uint8_t bytes[8];
    for (size_t i = 0; i < size; i++) bytes[i] = (uint8_t)(value >> 8 * i);
    bt_put(bytes, size);
}

static inline void bt_put_text(const char *text) {
    bt_put_int(strlen(text), 4);
    bt_put(text, strlen(text));
}

static inline void bt_begin(uint32_t kind, size_t length) {
    bt_put_int(kind, 4);
    bt_put_int(length, 4);
}

static inline void bt_begin_on_tick(uint32_t kind, size_t length_after_tick) {
    bt_begin(kind, 8 + length_after_tick);
    bt_put_int((uint64_t)bt.node.now, 8);
}

static inline uint64_t bt_int(size_t size) {
    uint64_t value = 0;
    for (size_t i = 0; i < size; i++) value |= (uint64_t)*bt.next++ << 8 * i;
    return value;
}

static inline const char *bt_text(void) {
    size_t size = (size_t)bt_int(4);
    const char *text = (const char *)bt.next;
    bt.next += size;
    return strndup(text, size);
}

static inline bittide_link *bt_links(uint32_t *count) {
    *count = (uint32_t)bt_int(4);
    bittide_link *links = (bittide_link *)calloc(*count + 1, sizeof *links);
    for (uint32_t i = 0; i < *count; i++) {
        links[i].peer = bt_text();
        links[i].frame_size = (uint32_t)bt_int(4);
        links[i].logical_latency = (int64_t)bt_int(8);
        links[i].up = (int)bt_int(4);
    }
    return links;
}

static inline size_t bt_bytes_out(size_t ticks) {
    size_t size = 0;
    for (uint32_t i = 0; i < bt.node.output_count; i++) size += ticks * bt.node.outputs[i].frame_size;
    return size;
}

/* Sends the frames of the block's first few ticks. */
static inline void bt_put_frames(size_t ticks) {
    size_t start = 0;
    for (uint32_t i = 0; ticks && i < bt.node.output_count; i++) {
        bt_put(bt.frames.data + start, ticks * bt.node.outputs[i].frame_size);
        start += (size_t)bt.count * bt.node.outputs[i].frame_size;
    }
}

static inline void bt_send_failure(const char *reason) {
    if (getpid() != bt.pid) return; /* a fork of the program */
    if (bt.owes_reply) {
        size_t good_ticks = bt.count ? (size_t)(bt.node.now - bt.first) : 0;
        bt.owes_reply = 0;
        bt_begin_on_tick(BT_FAIL, 4 + strlen(reason) + bt_bytes_out(good_ticks));
        bt_put_text(reason);
        bt_put_frames(good_ticks);
    }
    bt_flush();
}

static inline void bt_on_exit(void) { bt_send_failure(""); }

static inline void bt_on_signal(int number) {
    bt_send_failure("");
    raise(number); /* which now has its default action */
}

/* Has a crash tell the emulator its tick, unless the program or a sanitizer handles that signal itself. */
static inline void bt_watch_for_crashes(void) {
    static const int numbers[] = {SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV};
    static char spare[1 << 16]; /* for the handler to run on when the stack has overflowed */
    stack_t stack;
    if (!sigaltstack(NULL, &stack) && stack.ss_flags & SS_DISABLE) {
        stack.ss_sp = spare;
        stack.ss_size = sizeof spare;
        stack.ss_flags = 0;
        sigaltstack(&stack, NULL);
    }
    for (size_t i = 0; i < sizeof numbers / sizeof *numbers; i++) {
        struct sigaction action;
        if (sigaction(numbers[i], NULL, &action) || action.sa_handler != SIG_DFL) continue;
        action.sa_handler = bt_on_signal;
        action.sa_flags = (int)(SA_RESETHAND | SA_ONSTACK);
        sigaction(numbers[i], &action, NULL);
    }
    atexit(bt_on_exit);
}

static inline void bt_connect(void) {
    const char *in = getenv("BITTIDE_IN_FD");
    const char *out = getenv("BITTIDE_OUT_FD");
    if (!in || !out || !(bt.in = fdopen(atoi(in), "rb"))) {
        fputs("This is a node's application. Name it in `command`, and start it with `bittide run`.\n", stderr);
        exit(2);
    }
    bt.out = atoi(out);
    bt.pid = getpid();
    fcntl(atoi(in), F_SETFD, FD_CLOEXEC);
    fcntl(bt.out, F_SETFD, FD_CLOEXEC);
    fflush(stdout);
    setvbuf(stdout, NULL, _IOLBF, BUFSIZ);
    bt_put("bittide", 8);
    bt_put_int(BITTIDE_VERSION, 4);
    bt_flush();
    bt.next = (uint8_t *)bt_reserve(&bt.request, 12);
    if (fread(bt.next, 1, 12, bt.in) != 12) exit(2);
    bt.next += 8;
    if (bt_int(4) != BITTIDE_VERSION) exit(2); /* the emulator has our version, and will say so */
    bt_watch_for_crashes();
}

static inline int bt_read(size_t size) {
    bt.next = (uint8_t *)bt_reserve(&bt.request, size);
    for (size_t done = 0; done < size;) {
        clearerr(bt.in);
        done += fread(bt.next + done, 1, size - done, bt.in);
        if (done < size && (feof(bt.in) || errno != EINTR)) return 0;
    }
    return 1;
}

/* Reads a request, and returns its kind. A closed pipe counts as END. */
static inline uint32_t bt_request(void) {
    if (!bt_read(8)) return BT_END;
    uint32_t kind = (uint32_t)bt_int(4);
    return bt_read((size_t)bt_int(4)) ? kind : (uint32_t)BT_END;
}

static inline void bt_setup(bittide_node *node) {
    node->start_tick = (int64_t)bt_int(8);
    node->now = node->start_tick;
    node->seed = bt_int(8);
    node->name = bt_text();
    node->folder = bt_text();
    node->params = bt_text();
    node->inputs = bt_links(&node->input_count);
    node->outputs = bt_links(&node->output_count);
    node->member_count = (uint32_t)bt_int(4);
    node->members = (bittide_member *)calloc(node->member_count, sizeof *node->members);
    for (uint32_t i = 0; i < node->member_count; i++) {
        node->members[i].name = bt_text();
        node->members[i].start_tick = (int64_t)bt_int(8);
    }
}

/* Points each link at its frame for one tick. The frames lie link by link. */
static inline void bt_point(bittide_link *links, uint32_t link_count, uint8_t *frames, size_t index) {
    for (uint32_t i = 0; i < link_count; i++) {
        links[i].frame = frames + index * links[i].frame_size;
        frames += (size_t)bt.count * links[i].frame_size;
    }
}

static inline void bt_block(bittide_node *node, void (*tick)(bittide_node *)) {
    bt.first = (int64_t)bt_int(8);
    bt.count = (uint32_t)bt_int(4);
    size_t size = bt_bytes_out(bt.count);
    memset(bt_reserve(&bt.frames, size), 0, size);
    for (uint32_t index = 0; tick && index < bt.count; index++) {
        node->now = bt.first + index;
        bt_point(node->inputs, node->input_count, bt.next, index);
        bt_point(node->outputs, node->output_count, bt.frames.data, index);
        tick(node);
    }
    fflush(stdout);
    bt_begin(BT_FRAMES, 12 + size);
    bt_put_int((uint64_t)bt.first, 8);
    bt_put_int(bt.count, 4);
    bt_put_frames(bt.count);
    bt.count = 0;
}

static inline void bt_link_change(bittide_node *node, int up, void (*tell)(bittide_node *, bittide_link *)) {
    node->now = (int64_t)bt_int(8);
    bittide_link *link = &node->inputs[bt_int(4)];
    link->up = up;
    if (up) link->logical_latency = (int64_t)bt_int(8);
    if (tell) tell(node, link);
}

static inline int bittide_run(bittide_app app) {
    bittide_node *node = &bt.node;
    bt_connect();
    for (uint32_t kind; (kind = bt_request()) != BT_END;) {
        bt.owes_reply = 1;
        if (kind == BT_BLOCK) {
            bt_block(node, app.tick);
        } else if (kind == BT_RESULT) {
            const char *json = app.result ? app.result(node) : NULL;
            if (!json) json = "null";
            bt_begin(BT_VALUE, 4 + strlen(json));
            bt_put_text(json);
        } else {
            if (kind == BT_SETUP) bt_setup(node);
            if (kind == BT_SETUP && app.setup) app.setup(node);
            if (kind == BT_LINK_DOWN) bt_link_change(node, 0, app.link_down);
            if (kind == BT_LINK_UP) bt_link_change(node, 1, app.link_up);
            bt_begin(BT_DONE, 0);
        }
        bt.owes_reply = 0;
        fflush(stdout);
        bt_flush();
    }
    return 0;
}

static inline const char *bittide_param(const char *name) {
    size_t length = strlen(name);
    int depth = 0;
    for (const char *at = bt.node.params; at && *at; at++) {
        if (*at == '{' || *at == '[') depth++;
        if (*at == '}' || *at == ']') depth--;
        if (*at != '"') continue;
        const char *text = ++at;
        while (*at != '"') at += *at == '\\' ? 2 : 1;
        int is_the_key = depth == 1 && at[1] == ':' && (size_t)(at - text) == length;
        if (is_the_key && !memcmp(text, name, length)) return at + 2 + strspn(at + 2, " ");
    }
    return NULL;
}

static inline long long bittide_param_int(const char *name, long long otherwise) {
    const char *value = bittide_param(name);
    if (!value) return otherwise;
    char *end;
    errno = 0;
    long long number = strtoll(value, &end, 10);
    if (errno || (*end != ',' && *end != '}')) bittide_fail("the parameter %s must be a whole number", name);
    return number;
}

/* Replaces the text in `slot`, which the arguments may point into. */
static inline const char *bt_vformat(char **slot, const char *format, va_list arguments) {
    va_list again;
    va_copy(again, arguments);
    size_t size = (size_t)vsnprintf(NULL, 0, format, arguments) + 1;
    char *text = (char *)malloc(size);
    if (!text) abort();
    vsnprintf(text, size, format, again);
    va_end(again);
    free(*slot);
    *slot = text;
    return text;
}

/* Declares `text`, as the calling function's `format` and the arguments after it give it. */
#define BT_FORMAT_INTO(slot, text)                          \
    va_list arguments;                                      \
    va_start(arguments, format);                            \
    const char *text = bt_vformat(slot, format, arguments); \
    va_end(arguments)

static inline const char *bittide_format(const char *format, ...) {
    BT_FORMAT_INTO(&bt.formatted, text);
    return text;
}

static inline void bittide_print(const char *format, ...) {
    BT_FORMAT_INTO(&bt.note, line);
    bt_begin_on_tick(BT_PRINT, 4 + strlen(line));
    bt_put_text(line);
    bt_flush(); /* at once, in case the program then hangs */
}

static inline void bittide_record(const char *kind, const char *format, ...) {
    BT_FORMAT_INTO(&bt.note, json);
    bt_begin_on_tick(BT_RECORD, 8 + strlen(kind) + strlen(json));
    bt_put_text(kind);
    bt_put_text(json);
}

static inline void bittide_end_run(void) { bt_begin_on_tick(BT_END_RUN, 0); }

static inline void bt_metric(uint32_t kind, const char *name, const char *help, double value) {
    uint64_t bits;
    memcpy(&bits, &value, 8);
    bt_begin(kind, 16 + strlen(name) + strlen(help));
    bt_put_int(bits, 8);
    bt_put_text(name);
    bt_put_text(help);
}

static inline void bittide_count(const char *name, const char *help, double amount) {
    bt_metric(BT_COUNT, name, help, amount);
}

static inline void bittide_gauge(const char *name, const char *help, double value) {
    bt_metric(BT_GAUGE, name, help, value);
}

static inline void bittide_fail(const char *format, ...) {
    BT_FORMAT_INTO(&bt.note, reason);
    fflush(stdout);
    if (!bt.owes_reply) fprintf(stderr, "%s\n", reason);
    bt_send_failure(reason);
    exit(1);
}

#endif
