import assert from 'node:assert/strict'
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { flipBit, MiB, same } from '../support/audit-scene.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

const random = seededRandom('repair')
const bytes = random(2 * MiB)
let network, owner

before(async () => {
  network = await startDevnet({ storage: 12, keyservers: 3, settings: ['audit.every=5s', 'repair.grace=1s'] })
  owner = await network.user()
})
after(() => network.close())

async function holdersOf(remote) {
  const [{ id, pieces }] = (await owner.json(['stat', remote])).segments
  return { id, holders: pieces.map(({ peer }) => network.peer(peer)) }
}

function eventsOf(name, wanted) {
  const lines = readFileSync(network.peer(name).log, 'utf8').split('\n')
  return lines.filter((line) => line.includes(`"event":"${wanted}"`)).map((line) => JSON.parse(line))
}

const leftBehind = (id, { name }) =>
  eventually(() =>
    assert.ok(eventsOf('auditor-1', 'repaired').some(({ subject, from }) => subject === id && from === name)),
  )

test('with the owner away, the data outlives all 8 peers that first held it', async () => {
  await owner.ok(['vault', 'create', 'files', '--threshold', '2/3'])
  await owner.ok(['put', '-', 'files:data'], { input: bytes })
  const { id, holders } = await holdersOf('files:data')
  assert.equal(holders.length, 8)
  for (const [i, holder] of holders.entries()) {
    if (i >= 3) await network.operator.ok(['devnet', 'add', 'storage'])
    await network.operator.ok(['devnet', 'stop', holder.name])
    rmSync(join(holder.dir, 'pieces'), { recursive: true })
    await leftBehind(id, holder)
  }
  same((await owner.ok(['get', 'files:data', '-'])).bytes, bytes)
  await eventually(async () => assert.equal((await owner.json(['status', 'files'])).health, 'healthy'))
  assert.match((await owner.ok(['status'])).stdout, /files: healthy[\s\S]*software TPMs/)
})

test('a drained peer ends with no piece, and a revoked one is replaced without grace', async () => {
  await network.operator.ok(['authority', 'policy', '--set', 'repair.grace=1h'])
  const { id, holders } = await holdersOf('files:data')
  const [drained, revoked] = holders
  assert.equal((await network.operator.json(['node', 'drain', '--dir', drained.dir])).state, 'drained')
  assert.ok(!(await holdersOf('files:data')).holders.some(({ name }) => name === drained.name))
  await network.operator.ok(['node', 'drain', '--cancel', '--dir', drained.dir])
  await network.operator.ok(['authority', 'revoke', revoked.peerId])
  await leftBehind(id, revoked)
})

test('with no auditor, audit and a ticket name a damaged peer, and the printed command mends it', async () => {
  await owner.ok(['vault', 'create', 'open', '--threshold', '2/3', '--code', '2/4', '--public-audit'])
  assert.deepEqual(await owner.json(['audit', 'delegate', 'open', '--dismiss']), { auditor: null })
  await owner.ok(['put', '-', 'open:small'], { input: random(2000) })
  assert.equal((await owner.run(['audit', 'export', 'files'])).code, 2)
  const stranger = await network.newcomer()
  writeFileSync(join(stranger.cwd, 'ticket'), (await owner.ok(['audit', 'export', 'open'])).stdout)

  const { id, holders } = await holdersOf('open:small')
  const folder = join(holders[3].dir, 'pieces')
  flipBit(
    join(
      folder,
      readdirSync(folder, { recursive: true }).find((file) => file.includes(id)),
    ),
    100,
  )
  const results = [
    await stranger.run(['audit', 'public', 'ticket', '--json']),
    await owner.run(['audit', 'open', '--json']),
  ]
  for (const { code, stdout, stderr } of results) {
    assert.equal(code, 6, stderr)
    assert.deepEqual(
      JSON.parse(stdout).failed.map(({ peer, segment }) => [peer, segment]),
      [[holders[3].peerId, id]],
    )
  }
  const [, command] = /Mend it with: strew (.*)/.exec(results[1].stderr)
  assert.match((await owner.ok(command.split(' '))).stdout, new RegExp(`mended on ${holders[3].name}`))
  assert.equal((await stranger.json(['audit', 'public', 'ticket'])).checked, 4)
})
