import assert from 'node:assert/strict'
import { after, test } from 'node:test'
import { surveyFreshMs } from '../../../gateways/console/network.ts'
import { startSite } from './harness.ts'

const { network, client, id, site, store, stop } = await startSite()
after(stop)

test('open pages share one survey of the peers', async (context) => {
  const surveys = context.mock.method(client, 'peers').mock
  await Promise.all([site.call('peers'), site.call('peers')])
  const peers = await site.call('peers')
  assert.equal(surveys.callCount(), 1)
  assert.deepEqual(
    peers.map(({ name }) => name),
    network.peers.map(({ name }) => name),
  )
  network.aheadMs += surveyFreshMs
  await site.call('peers')
  assert.equal(surveys.callCount(), 2)
})

test('a file survives one loss fewer for each holder that goes, until it cannot be read', async () => {
  const file = await store('thesis', 'my only copy')
  const seen = []
  for (const lost of [[], ['storage-1'], ['storage-2'], ['storage-3']]) {
    await network.stop(...lost)
    network.aheadMs += surveyFreshMs
    const [{ spare, segments }, { health }] = [
      await site.call('locate', file),
      await site.call('health', { vault: id }),
    ]
    const away = segments[0].pieces.filter(({ state }) => state === 'away').map(({ name }) => name)
    seen.push([spare, health, away.sort().join()])
  }
  assert.deepEqual(seen, [
    [2, 'healthy', ''],
    [1, 'degraded', 'storage-1'],
    [0, 'degraded', 'storage-1,storage-2'],
    [-1, 'unreadable', 'storage-1,storage-2,storage-3'],
  ])
})
