"use strict";
// Every table sorts by a click on a heading, and long ones filter by the words in a field.

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function sortKey(cell) {
  const text = cell.dataset.value ?? cell.textContent.trim();
  const number = parseFloat(text.replace(/^\(/, "").replace("−", "-"));
  return Number.isNaN(number) ? (text === "nan" ? "" : text) : number;
}

function sortTable(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...table.tBodies[0].rows].map((row) => [sortKey(row.cells[heading.cellIndex]), row]);
  // Numbers, then words, then empty cells, whichever way the column runs.
  const rank = (key) => (key === "" ? 2 : typeof key === "string" ? 1 : 0);
  rows.sort(([a], [b]) => rank(a) - rank(b) || sign * (rank(a) ? a.localeCompare(b) : a - b));
  table.tBodies[0].append(...rows.map(([, row]) => row));
}

const wordsOf = (text) => text.toLowerCase().replace(/\s*=\s*/g, "=").split(/[\s,;()]+/).filter(Boolean);

// The words that say which row this is, also in the form "m=3". Results would match any digit.
function labelsOf(row, headings) {
  const texts = row.querySelectorAll(".text");
  return [...(texts.length ? texts : row.cells)].flatMap((cell) => {
    const words = wordsOf([...cell.childNodes].map((node) => node.textContent).join(" "));
    return words.length ? [`${wordsOf(headings[cell.cellIndex].textContent).at(-1)}=${words[0]}`, ...words] : [];
  });
}

function filterTable(table, text) {
  const rows = [...table.tBodies[0].rows];
  const matches = (word, label) => {
    const part = word.includes("=") ? label : label.split("=").at(-1);
    return /(^|=)[\d.]*\d$/.test(word) ? part === word : part.includes(word);
  };
  const isFound = (labels) => wordsOf(text).every((word) => labels.some((label) => matches(word, label)));
  // Of the rows of one run's iterations, only the first has its labels.
  const runOf = (row) => row.dataset.run ?? row;
  const found = new Set(rows.filter((row) => isFound(labelsOf(row, table.tHead.rows[0].cells))).map(runOf));
  for (const row of rows) row.hidden = !found.has(runOf(row));
}

function enliven(table) {
  for (const heading of table.tHead.rows[0].cells) {
    heading.tabIndex = 0;
    heading.onclick = () => sortTable(table, heading);
    heading.addEventListener("keydown", (event) => {
      if (!["Enter", " "].includes(event.key)) return;
      event.preventDefault(); // or Space would also scroll the page
      heading.click();
    });
  }
  table.parentNode.tabIndex = 0; // so that the keyboard can scroll a table that is too large
  // The first screen has no room for a field, unless its table is long anyway.
  if (table.tBodies[0].rows.length > ("plain" in table.dataset ? 16 : 1)) {
    const field = element("input", { type: "search", placeholder: "Filter rows", ariaLabel: "Filter rows", autocomplete: "off" });
    field.oninput = () => filterTable(table, field.value);
    table.parentNode.before(field);
  }
}
