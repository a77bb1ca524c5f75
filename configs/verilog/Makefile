# Needs Verilator and a C++ compiler. On Debian: apt-get install verilator g++ make
VERILATOR ?= verilator
SOURCES = node.v
TOP = node

node: $(SOURCES) harness.cpp bittide.h Makefile
	mkdir -p obj_dir
	echo 'int print_on_tick(const char *format, ...);' > obj_dir/print.h
	$(VERILATOR) --cc --exe --build --assert --top-module $(TOP) --prefix Vnode \
	    -CFLAGS '-include print.h -DVL_PRINTF=print_on_tick' -o ../node $(SOURCES) harness.cpp

.PHONY: run clean
run: node
	bittide run verilog.toml --verify

clean:
	rm -rf node obj_dir
