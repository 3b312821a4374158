import assert from 'node:assert/strict'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

/**
 * Compares names with the list in `NAME.txt`. A name that has gone breaks someone's program, and fails the test.
 * A new one is added to the list by a run with STREW_PIN=1, which never removes any.
 */
export function pin(name, found) {
  const path = join(import.meta.dirname, `${name}.txt`)
  const pinned = existsSync(path) ? readFileSync(path, 'utf8').split('\n').filter(Boolean) : []
  if (process.env.STREW_PIN) writeFileSync(path, `${[...new Set([...pinned, ...found])].sort().join('\n')}\n`)
  else
    assert.deepEqual(
      found.filter((line) => !pinned.includes(line)),
      [],
      'these are new: pin them with STREW_PIN=1',
    )
  assert.deepEqual(
    pinned.filter((line) => !found.includes(line)),
    [],
    'these were released, and are gone',
  )
}

/** The path to each field of a JSON value. */
export function fieldsOf(value, path) {
  if (Array.isArray(value)) return value.flatMap((item) => fieldsOf(item, `${path}[]`))
  if (value === null || typeof value !== 'object') return [path]
  return [path, ...Object.entries(value).flatMap(([key, field]) => fieldsOf(field, `${path}.${key}`))]
}
