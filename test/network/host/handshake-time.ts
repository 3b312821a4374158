// Times 100 simultaneous handshakes with a TPM that takes 300 ms a quote: `node test/host/handshake-time.ts`.
// The peer and all the clients share this one thread.
import { test } from 'node:test'
import { setTimeout as delay } from 'node:timers/promises'
import { ask, testNetwork } from './test-network.ts'

for (const round of [1, 2, 3]) {
  test(`round ${round}`, async (t) => {
    const network = await testNetwork(t)
    const peer = await network.peer({
      evidence: (...terms) => delay(300).then(() => network.shared.evidence(...terms)),
    })
    const clients = await Promise.all(Array.from({ length: 100 }, () => network.client()))
    const [startMs, quotes] = [performance.now(), network.shared.quotes]
    await Promise.all(clients.map((client) => ask(client, peer)))
    t.diagnostic(`${Math.round(performance.now() - startMs)} ms, ${network.shared.quotes - quotes} quotes`)
  })
}
