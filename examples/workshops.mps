* Two workshops make chairs and tables from one stock of timber. Maximise the profit.
NAME          WORKSHOP
OBJSENSE
    MAX
ROWS
 N  PROFIT
 L  SAW1
 L  PAINT1
 L  SAW2
 L  PAINT2
 L  TIMBER
COLUMNS
    CHAIRS1   PROFIT    20             SAW1      1
    CHAIRS1   PAINT1    2              TIMBER    2
    TABLES1   PROFIT    45             SAW1      3
    TABLES1   PAINT1    1.5            TIMBER    5
    CHAIRS2   PROFIT    22             SAW2      1.5
    CHAIRS2   PAINT2    1              TIMBER    2
    TABLES2   PROFIT    40             SAW2      2
    TABLES2   PAINT2    2              TIMBER    5
RHS
    RHS       SAW1      60             PAINT1    60
    RHS       SAW2      54             PAINT2    48
    RHS       TIMBER    200
BOUNDS
 UP BND       CHAIRS2   20
ENDATA
