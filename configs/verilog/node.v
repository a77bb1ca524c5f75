// A token goes round a ring. Each node holds it for `hold` ticks, and then passes it on with its count of
// hops raised by one. There is no handshake and no synchronizer, although every node has its own clock:
// a frame is read a fixed number of ticks after it is sent, so every lap takes exactly as long.
module node (
    input  wire        clk,        // one rising edge to a tick
    input  wire        reset,
    input  wire        is_first,   // this node makes the token
    input  wire [15:0] hold,
    input  wire [63:0] rx,         // the frame that this tick reads; zero is idle
    output reg  [63:0] tx,         // what this holds after the edge is sent on the same tick
    output reg  [31:0] laps,
    output reg  [31:0] lap_ticks   // how long the token took to come round again
);
  reg [63:0] token;   // zero while another node has it
  reg [15:0] held;
  reg [31:0] since;   // ticks since it last arrived

  always @(posedge clk) begin
    tx <= 0;
    since <= since + 1;
    if (reset) begin
      token <= is_first ? 1 : 0;
      held <= 0;
      laps <= 0;
      lap_ticks <= 0;
    end else if (rx != 0) begin
      if (laps == 1) $display("a lap takes %0d ticks", since);
      if (laps > 1 && since != lap_ticks) $fatal(1, "a lap took %0d ticks, not %0d", since, lap_ticks);
      if (laps > 0) lap_ticks <= since;
      laps <= laps + 1;
      since <= 1;
      token <= rx;
      held <= 0;
    end else if (token != 0) begin
      held <= held + 1;
      if (held + 1 >= hold) begin
        tx <= token + 1;
        token <= 0;
      end
    end
  end
endmodule
