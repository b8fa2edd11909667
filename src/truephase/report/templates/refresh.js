// Fetch the page again every few seconds and swap its content in. The server escapes all text.
async function load() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(8000) });
  if (!response.ok) throw new Error(response.statusText);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

function show(page) {
  for (const fold of document.querySelectorAll("details[open]")) {
    page.getElementById(fold.id)?.setAttribute("open", "");
  }
  document.querySelector("main").replaceWith(page.querySelector("main"));
  document.title = page.title;
}

function isInUse() {
  const fields = [...document.querySelectorAll("textarea, .giving input, .giving [name=action]")];
  const typing = document.activeElement?.closest("form, a") || fields.some((field) => field.value);
  return Boolean(typing) || !getSelection().isCollapsed;
}

async function refresh() {
  const offline = document.getElementById("offline");
  const began = performance.now();
  try {
    const page = await load();
    if (isInUse()) {
      // Leave the operator's place alone, but never an old verdict.
      for (const part of ["header", "#attention"]) {
        const fresh = page.querySelector(part);
        if (fresh && !document.querySelector(part).contains(document.activeElement)) {
          document.querySelector(part).replaceWith(fresh);
        }
      }
    } else {
      show(page);
    }
    offline.hidden = true;
  } catch {
    offline.hidden = false;
  }
  setTimeout(refresh, Math.min(Math.max(2000, 10 * (performance.now() - began)), 15000));
}
setTimeout(refresh, 2000);

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!form.dataset.post) return;
  event.preventDefault();
  try {
    const response = await fetch(form.dataset.post, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(Object.fromEntries([...new FormData(form)].filter(([, value]) => value))),
    });
    if (!response.ok) {
      const { detail } = await response.json();
      throw new Error(detail[0]?.msg ?? detail);
    }
    show(await load());
  } catch (error) {
    form.querySelector("output").value = `Not saved: ${error.message}`;
  }
});
