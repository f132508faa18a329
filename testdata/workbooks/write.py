"""Writes sales.xls with xlwt, since no Rust crate writes that format."""

import datetime
from pathlib import Path

import xlwt

book = xlwt.Workbook()
sales = book.add_sheet("Sales")
for column, name in enumerate(["id", "name", "day", "amount"]):
    sales.write(0, column, name)
sales.write(1, 0, 1)
sales.write(1, 1, "Zoë")
sales.write(1, 2, datetime.date(2024, 3, 25), xlwt.easyxf(num_format_str="yyyy-mm-dd"))
sales.write(1, 3, 12.5)

formulas = book.add_sheet("Formulas")
formulas.visibility = 1
formulas.write(0, 0, "id")
formulas.write(0, 1, "twice")
formulas.write(1, 0, 1)
formulas.write(1, 1, xlwt.Formula("A2*2"))
book.save(Path(__file__).with_name("sales.xls"))
