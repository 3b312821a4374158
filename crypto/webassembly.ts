// TypeScript declares WebAssembly only together with the browser's globals.
declare const WebAssembly: {
  Module: new (binary: Uint8Array) => object
  Instance: new (module: object, imports: object) => { exports: unknown }
  Memory: new (limits: { initial: number; maximum: number }) => { buffer: ArrayBuffer }
}

const pageBytes = 65_536

/** Starts a module that scripts/assemble.ts built, in a memory that never grows. */
export function instantiate<Exports>(base64: string, memoryBytes: number): { exports: Exports; memory: Uint8Array } {
  const pages = Math.ceil(memoryBytes / pageBytes)
  const memory = new WebAssembly.Memory({ initial: pages, maximum: pages })
  // This is paid at start-up, and `uint8arrays` takes a hundred times as long to decode base64.
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(base64, 'base64')), {
    env: { memory },
  })
  return { exports: exports as Exports, memory: new Uint8Array(memory.buffer) }
}
