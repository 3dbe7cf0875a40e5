// Sorting and searching. A cell sorts by its data-key if it has one, and else by its text.
const byText = new Intl.Collator("en", { numeric: true }).compare;

for (const table of document.querySelectorAll(".table")) {
  const body = table.querySelector("tbody");
  const headings = [...table.querySelectorAll("th")];
  table.querySelector("input").oninput = ({ target }) => {
    const wanted = target.value.trim().toLowerCase();
    for (const row of body.rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
  };
  headings.forEach((heading, column) => {
    heading.className = body.rows[0].cells[column].matches(".number") ? "number" : "";
    heading.onclick = () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const compare = (a, b) =>
        a.dataset.key ? a.dataset.key - b.dataset.key || 0 : byText(a.textContent, b.textContent);
      body.append(...[...body.rows].sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
    };
  });
}
