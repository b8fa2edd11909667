// Fetch the page again every two seconds and swap its content in. The server escapes all text.
async function refresh() {
  const offline = document.getElementById("offline");
  try {
    const response = await fetch("./", { signal: AbortSignal.timeout(8000) });
    if (!response.ok) throw new Error(response.statusText);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    document.querySelector("main").replaceWith(page.querySelector("main"));
    document.title = page.title;
    offline.hidden = true;
  } catch {
    offline.hidden = false;
  }
  setTimeout(refresh, 2000);
}
setTimeout(refresh, 2000);
