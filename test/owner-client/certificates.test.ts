import assert from 'node:assert/strict'
import { test } from 'node:test'
import { certificateOutlook } from '../../owner-client/tasks/audit/certificates.ts'

const dayMs = 86_400_000
const nowMs = Date.UTC(2030, 0, 1)

/** Each peer is its name, the days that it has left, and any other fields. */
function outlookOf(...peers) {
  const reports = new Map(
    peers.map(([name, days, fields]) => [name, { name, state: 'ready', expiresAtMs: nowMs + days * dayMs, ...fields }]),
  )
  const surroundings = { directory: { known: (id) => reports.get(id) }, clock: { now: () => nowMs } }
  return certificateOutlook(surroundings, [...reports.keys(), 'a stranger'])
}

test('an owner is warned from 60 days before a certificate runs out, and after', () => {
  assert.deepEqual(outlookOf(), { expiresAtMs: undefined, warning: undefined })
  assert.deepEqual(outlookOf(['a', 300], ['b', 61]), { expiresAtMs: nowMs + 61 * dayMs, warning: undefined })
  assert.match(
    outlookOf(['a', 300], ['b', 60]).warning,
    /^the certificate of b runs out on 2030-03-02.*authority serve/,
  )
  const five = outlookOf(['e', 5], ['d', 4], ['c', 3], ['b', 2], ['a', -1, { state: 'refused' }])
  assert.match(five.warning, /^the certificates of a, b, c and 2 more began to run out on 2029-12-31/)
})

test('short-lived certificates that are renewed in time cause no warning, and nor does old news', () => {
  const ofThirtyDays = (days) => ['a', days, { certifiedAtMs: nowMs + (days - 30) * dayMs }]
  assert.equal(outlookOf(ofThirtyDays(20)).warning, undefined)
  assert.match(outlookOf(ofThirtyDays(10)).warning, /runs out/)
  assert.equal(outlookOf(['a', 1, { state: 'unreachable' }]).warning, undefined)
})
