"""report.html: one page that holds a result, its pictures and the code that draws them."""
