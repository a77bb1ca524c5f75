CFLAGS ?= -O2 -Wall -Wextra

# For containers whose libraries are older than this machine's: make LDFLAGS=-static
node: node.c bittide.h
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ node.c

.PHONY: run clean
run: node
	bittide run c.toml --verify

clean:
	rm -f node
