import assert from 'node:assert/strict'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { LocalNetwork } from './local-network.ts'
import { backUp } from './peer-disks.ts'

export const text = async (vault, path, options = {}) => Buffer.from(await vault.get(path, options)).toString()
export const write = async (vault, path, content) => {
  const info = await vault.put(path, Buffer.from(content))
  await vault.settle()
  return info
}

/** Five key servers, and a vault with one file that two of its owner's devices have read. */
export async function vaultOnTwoDevices(t, options = {}) {
  const network = await LocalNetwork.start({ storage: 4, keyservers: 5 })
  t.after(() => network[Symbol.asyncDispose]())
  const owner = network.client()
  const create = (name) => owner.createVault(name, { code: { k: 2, n: 4 }, threshold: { t: 3, m: 5 }, ...options })
  const first = await create('docs')
  await write(first, 'oldest', 'oldest')
  const laptop = network.client({ rootKey: owner.rootKey })
  const second = await laptop.vault('docs')
  assert.equal(await text(second, 'oldest'), 'oldest')
  const newDevice = (name = 'docs') => network.client({ rootKey: owner.rootKey }).vault(name)
  const recoveryCode = recoveryCodeOf(owner.rootKey.exportSeed())
  return { network, owner, laptop, first, second, create, newDevice, recoveryCode }
}

export const startAll = (network, ...names) => Promise.all(names.map((name) => network.start(name)))

/** Backs up all five key servers, and returns the function that restores them together. */
export async function backUpKeyServers(network) {
  const names = network.peers.filter(({ roles }) => roles.includes('keyserver')).map(({ name }) => name)
  const restores = []
  for (const name of names) restores.push(await backUp(network, name))
  return async () => {
    await network.stop(...names)
    for (const restore of restores) await restore({ start: false })
    await startAll(network, ...names)
  }
}

/** Storage peers say that they know nothing of the log, as those of the last release do. */
export const silenceWitnesses = (network) =>
  network.intercept((call, next) =>
    ['views.ask', 'views.tell'].includes(call.method)
      ? { error: { kind: 'invalid', message: 'no such method' } }
      : next(),
  )

/**
 * Runs `left` with key-1, key-2 and key-3. Then restores key-1, and runs `right` with it, key-4 and key-5, while the
 * storage peers bear no witness. All five run afterwards.
 */
export async function fork(network, left, right) {
  const restore = await backUp(network, 'key-1')
  using _ = silenceWitnesses(network)
  await network.stop('key-4', 'key-5')
  await left()
  await network.stop('key-1', 'key-2', 'key-3')
  await restore()
  await startAll(network, 'key-4', 'key-5')
  await right()
  await startAll(network, 'key-2', 'key-3')
}
