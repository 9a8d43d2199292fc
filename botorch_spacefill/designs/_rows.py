from ..embedding._rows import kernel_rows as kernel_rows
