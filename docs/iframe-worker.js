/*
 * Lets the site's search work when it is opened from disk.
 *
 * Material for MkDocs searches in a web worker, and browsers do not start workers from file: addresses. There, this
 * stands in for Worker, and runs the worker's script in a hidden frame. It has only what that search needs in English:
 * messages in both directions, and no importScripts.
 *
 * Keep "iframe-worker" in this file's name. Without it, Material's offline plugin loads a shim from another host.
 */
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    #scope;
    #loaded;

    constructor(address) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);

      this.#scope = frame.contentWindow;
      this.#scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));

      const script = frame.contentDocument.createElement("script");
      script.src = new URL(address, location.href);
      this.#loaded = new Promise((resolve) => script.addEventListener("load", resolve));
      frame.contentDocument.head.append(script);
    }

    async postMessage(data) {
      await this.#loaded;
      this.#scope.dispatchEvent(new MessageEvent("message", { data }));
    }
  };
}
