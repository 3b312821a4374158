import assert from 'node:assert/strict'
import { once } from 'node:events'
import { mkdtempDisposableSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { multiaddr } from '@multiformats/multiaddr'
import { peerIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { Lobby, maxUnprovenConnections } from '../../../network/host/handshake/lobby.ts'
import { fetchPolicy } from '../../../network/host/policy/fetch-policy.ts'
import { systemClock } from '../../../platform/clock.ts'

test('an address from another host opens no Unix socket, however it is spelt', async () => {
  using folder = mkdtempDisposableSync(join(tmpdir(), 'strew-socket-'))
  const path = join(folder.path, 'socket')
  let opened = 0
  await using server = createServer((socket) => {
    opened++
    socket.destroy()
  })
  await once(server.listen(path), 'listening')

  const address = `/unix/${encodeURIComponent(path)}/p2p/${peerIdOf(systemRandom(32))}`
  const network = { authorityKey: systemRandom(32), bootstrap: [address, `/${address}`], policyNumber: 1 }
  await assert.rejects(fetchPolicy({ network, clock: systemClock, random: systemRandom }), { kind: 'unavailable' })
  assert.equal(opened, 0)
})

test('a full lobby counts an IPv6 /64 as one address, also where its zeros are left out', () => {
  const lobby = new Lobby({ after: () => () => {} })
  const dropped = []
  const enter = (host) => {
    const remoteAddr = multiaddr(`${host}/tcp/1`)
    lobby.enter({ status: 'open', remoteAddr, addEventListener() {}, abort: () => dropped.push(host) })
  }
  enter('/ip6/2001:db8:0:1::1')
  for (let i = 1; i <= maxUnprovenConnections; i++) enter(`/ip6/2001:db8::${i}:1:1:1`)
  assert.deepEqual(dropped, ['/ip6/2001:db8::1:1:1:1'])
})
