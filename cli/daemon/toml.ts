import { parse, TomlError } from 'smol-toml'
import type * as z from 'zod'
import { InvalidError } from '../../crypto/errors.ts'

/** The parser gives no positions, so a setting starts after the longest run of lines that parses without it. */
function lineOfSetting(lines: readonly string[], key: string): number | undefined {
  const lacksKey = (count: number) => {
    try {
      return !Object.hasOwn(parse(lines.slice(0, count).join('\n')), key)
    } catch {
      return false
    }
  }
  const index = lines.findLastIndex((line, at) => line.includes(key) && lacksKey(at) && !lacksKey(at + 1))
  return index < 0 ? undefined : index + 1
}

/** Parses flat TOML settings. Every error names the file and the line. */
export function parseSettings<Schema extends z.ZodObject>(
  schema: Schema,
  text: string,
  file: string,
): z.output<Schema> {
  let settings: Record<string, unknown>
  try {
    settings = parse(text)
  } catch (error) {
    if (!(error instanceof TomlError)) throw error
    const reason = error.message.split('\n')[0]?.replace('Invalid TOML document: ', '')
    throw new InvalidError(`${file}, line ${error.line}: ${reason}`)
  }
  const fault = (key: string, reason: string) => {
    const line = lineOfSetting(text.split('\n'), key)
    return new InvalidError(`${file}${line ? `, line ${line}` : ''}: ${reason}`)
  }
  const unknown = Object.keys(settings).find((key) => !Object.hasOwn(schema.shape, key))
  if (unknown !== undefined) {
    throw fault(unknown, `there is no setting "${unknown}". The settings are ${Object.keys(schema.shape).join(', ')}.`)
  }
  const result = schema.safeParse(settings)
  if (result.success) return result.data
  const issue = result.error.issues[0]
  const key = String(issue?.path[0])
  throw fault(key, `${key}: ${issue?.message}`)
}
