export { type NatsAge, NatsVersion } from '../wire/nats-version.ts'
