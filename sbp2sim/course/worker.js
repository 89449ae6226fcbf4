// The worker. Its first message brings the files; each later one calls a function of cli/browser.py.

let pyodide;
let browser;

async function load({ files, abi }) {
  // Pyodide fetches its parts by name. They are all here already, and their hashes were checked.
  self.fetch = async (address) => {
    const name = String(address).split("/").at(-1);
    return new Response(files[name], { headers: { "Content-Type": "application/wasm" } });
  };
  const script = async (name) =>
    import(URL.createObjectURL(new Blob([files[name]], { type: "text/javascript" })));
  const [{ loadPyodide }, asm] = await Promise.all([script("pyodide.mjs"), script("pyodide.asm.mjs")]);
  pyodide = await loadPyodide({
    indexURL: "file:///pyodide/",
    createPyodideModule: asm.default,
    lockFileContents: { info: { abi_version: abi }, packages: {} },
  });
  pyodide.unpackArchive(await files["simulator.zip"].arrayBuffer(), "zip");
  pyodide.runPython("import os, sys; sys.path.insert(0, os.getcwd()); sys.dont_write_bytecode = True");
  browser = pyodide.pyimport("sbp2sim.cli.browser");
  browser.run("", "login").destroy(); // so that the student's first run is as quick as the others
  return {};
}

function call({ name, values }) {
  const start = performance.now();
  const result = browser[name](...values.map((value) => pyodide.toPy(value)));
  const answer = result.toJs({ dict_converter: Object.fromEntries });
  result.destroy();
  return { ...answer, milliseconds: performance.now() - start };
}

self.onmessage = async ({ data }) => {
  try {
    postMessage(data.files ? await load(data) : call(data));
  } catch (error) {
    postMessage({ error: String(error.message ?? error).trim().split("\n").at(-1) });
  }
};
