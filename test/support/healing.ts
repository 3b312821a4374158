import assert from 'node:assert/strict'
import { same } from './bytes.ts'
import { eventually } from './devnet.ts'
import { LocalNetwork } from './local-network.ts'
import { behindBack } from './peer-disks.ts'

/** A vault with one file, on a local network whose key servers wait half a second for one that is absent. */
export async function healingScene({ keyservers = 5, spares = 1, auditors = 0, timings = {}, ...options } = {}) {
  const network = await LocalNetwork.start({
    storage: 3,
    keyservers,
    auditors,
    timings: { repairGraceMs: 500, ...timings },
  })
  const owner = network.client()
  const threshold = { t: Math.floor(keyservers / 2) + 1, m: keyservers }
  const vault = await owner.createVault('v', { code: { k: 2, n: 3 }, threshold, ...options })
  await vault.put('file', 'from before')
  for (let i = 0; i < spares; i++) await network.add('keyserver')
  const names = (ids) => ids.map((id) => network.peer(id).name)
  return {
    network,
    owner,
    vault,
    names,
    seats: () => names(vault.info.keyServers),
    sharesOn: (name) => behindBack(network.peer(name), 'SELECT share FROM shares').map(({ share }) => share.join()),
    /** Waits until the key servers have logged so many changes, and returns them. */
    healed: (count) =>
      eventually(async () => {
        const { healing } = await vault.open.log.sync()
        assert.equal(healing.changes.length, count)
        return healing.changes
      }),
    async assertOpens() {
      const device = network.client({ rootKey: owner.rootKey })
      same(await (await device.vault('v')).get('file'), 'from before')
      assert.deepEqual(device.warnings, [])
    },
    /** Waits until each running key server has called its fellows so many times more. */
    async rounds(count) {
      const running = network.peers.filter(({ id, running }) => running && vault.info.keyServers.includes(id))
      const calls = []
      using _ = network.intercept((call, next) => {
        if (call.method === 'healing.pulse' && call.to === call.from) calls.push(call.from)
        return next()
      })
      await eventually(() => assert.ok(running.every(({ id }) => calls.filter((from) => from === id).length >= count)))
    },
    [Symbol.asyncDispose]: () => network[Symbol.asyncDispose](),
  }
}
