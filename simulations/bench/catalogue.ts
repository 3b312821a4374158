import type { Case } from './rig.ts'

/** Each case starts a network of its own, so that none inherits another's state. */
export const cases: Record<string, () => Promise<Case>> = {
  bulk: async () => (await import('./cases/bulk.ts')).bulk,
  faults: async () => (await import('./cases/bulk.ts')).faults,
  memory: async () => (await import('./cases/bulk.ts')).memory,
  small: async () => (await import('./cases/small-files.ts')).smallFiles,
  cold: async () => (await import('./cases/small-files.ts')).coldStart,
  link: async () => (await import('./cases/link.ts')).link,
  clients: async () => (await import('./cases/clients.ts')).clients,
  vaults: async () => (await import('./cases/large-vaults.ts')).largeVaults,
  gateway: async () => (await import('./cases/gateway.ts')).gateway,
  kernel: async () => (await import('./cases/kernel.ts')).kernel,
}

/** The processes that cases start beside `strew` itself. */
export const workers: Record<string, (...args: string[]) => Promise<void>> = {
  'wire-receive': async () => (await import('./workers/wire.ts')).receive(),
  'wire-send': async (...args) => (await import('./workers/wire.ts')).send(...args),
  'http-receive': async () => (await import('./workers/http.ts')).receive(),
  'http-send': async (...args) => (await import('./workers/http.ts')).send(...args),
  cable: async (...args) => (await import('./workers/cable.ts')).run(...args),
  'open-client': async (...args) => (await import('./workers/open-client.ts')).run(...args),
  async link(size, runs) {
    const { insideNamespace } = await import('./cases/link.ts')
    for await (const result of insideNamespace({ sizeBytes: Number(size), runs: Number(runs) }))
      console.log(JSON.stringify(result))
  },
}
