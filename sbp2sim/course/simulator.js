// The simulator, which runs in a worker so that the page stays alive and a run can be stopped.

const course = JSON.parse($("data").textContent);

/** The content of a file that the page holds as gzipped base64. */
function unpack(base64) {
  const text = atob(base64);
  const packed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) packed[at] = text.charCodeAt(at);
  return new Response(new Response(packed).body.pipeThrough(new DecompressionStream("gzip"))).blob();
}

async function loadFile(name, integrity) {
  if ($(name)) return unpack($(name).textContent);
  for (const address of course.pyodide.addresses) {
    const blob = await fetch(address + name, { integrity })
      .then((response) => response.ok && response.blob()).catch(() => null);
    if (blob) return blob;
  }
  throw new Error(course.pyodide.addresses.length && integrity
    ? `${name} could not be fetched from ${new URL(course.pyodide.addresses[0]).host}, or was not the expected file. Check your network.`
    : "This file is cut short. Get a new copy of it.");
}

async function loadFiles() {
  if (document.readyState === "loading") await new Promise((done) => addEventListener("DOMContentLoaded", done));
  const wanted = Object.entries({ ...course.pyodide.hashes, "simulator.zip": null });
  return Object.fromEntries(await Promise.all(wanted.map(async ([name, hash]) => [name, await loadFile(name, hash)])));
}

class Stopped extends Error {}

const simulator = {
  /** Start a worker. `ready` is met once it can take a request. */
  start() {
    $("loading").textContent = "Loading the simulator…";
    const worker = new Worker(`data:text/javascript,${encodeURIComponent(course.worker)}`, { type: "module" });
    this.worker = worker;
    this.ready = (async () => {
      this.files ??= await loadFiles();
      await this.exchange({ files: this.files, abi: course.pyodide.abi });
      $("loading").textContent = "";
    })().catch((error) => {
      worker.terminate();
      this.worker = null;
      $("loading").textContent = "The simulator did not load.";
      throw new Error(`The simulator did not load, so you can read the lessons but run nothing. ${error.message}`);
    });
    this.ready.catch((error) => notify(error.message));
  },

  exchange(message) {
    return new Promise((resolve, reject) => {
      this.abandon = reject;
      this.worker.onerror = (event) => reject(new Error(event.message ?? "This browser cannot run it."));
      this.worker.onmessage = ({ data }) => (data.error ? reject(new Error(data.error)) : resolve(data));
      this.worker.postMessage(message);
    });
  },

  /** Call a function of cli/browser.py. Only one call may be under way. */
  async call(name, ...values) {
    if (!this.worker) this.start();
    await Promise.race([this.ready, new Promise((_, reject) => (this.stopWaiting = reject))]);
    try {
      this.running = true;
      return await this.exchange({ name, values });
    } catch (error) {
      this.worker.terminate(); // it may be spinning, or out of memory
      this.start();
      throw error;
    } finally {
      this.running = false;
    }
  },

  stop() {
    (this.running ? this.abandon : this.stopWaiting)?.(new Stopped());
  },
};

/** Show a trace page in a frame that cannot reach this page, and go to a remark if one is given. */
function showPage(holder, html, remark) {
  const frame = el("iframe", { sandbox: "allow-scripts", title: "The run, packet by packet", srcdoc: html });
  if (remark !== undefined) frame.addEventListener("load", () => frame.contentWindow.postMessage({ remark }, "*"));
  holder.replaceChildren(frame);
}
