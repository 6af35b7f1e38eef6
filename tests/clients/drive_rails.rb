# frozen_string_literal: true

# A Rails app around the recipe, in the current directory. It runs a rake task, or answers [user, method, path].

require 'json'
require 'rails'
require 'active_record/railtie'
require 'action_controller/railtie'

# The least that Rails starts with.
class App < Rails::Application
  config.root = Dir.pwd
  config.eager_load = false
  config.secret_key_base = 'for tests'
  config.logger = Logger.new($stderr, level: :error)
  config.hosts.clear
end

App.initialize!

if ARGV[0] == 'rake'
  App.load_tasks
  Rake::Task.define_task(:as_a_test_does) { ActiveRecord::Base && ActiveRecord::Migration.maintain_test_schema! }
  Rake::Task.define_task(:as_a_parallel_test_does) do
    ActiveRecord::Tasks::DatabaseTasks.reconstruct_from_schema(ActiveRecord::Base.connection_db_config)
  end
  Rake::Task[ARGV[1]].invoke
  exit
end

class Incident < ActiveRecord::Base
  include Rbac::Record
end

# It filters by no tenant, and checks no role.
class IncidentsController < ActionController::API
  include Rbac::Controller

  def current_user_id = request.headers['X-User']
  def index = render(json: Incident.order(:id).pluck(:title))
  def new = ActionController::Base.render(inline: "<% Incident.create!(org_id: 1, title: 'new') %>")
  def create = Incident.create!(org_id: 1, title: 'new')
  def update = Incident.find(params[:id]).update!(title: 'renamed')
  def destroy = Incident.find(params[:id]).destroy!
end

App.routes.draw { resources :incidents }
answers = JSON.parse(ARGV[1]).map do |user, method, path|
  response = Rack::MockRequest.new(App).request(method, path, 'HTTP_X_USER' => user)
  response.status == 200 ? JSON.parse(response.body) : response.status
end
# A job has one query cache for all the users that it acts as.
titles = -> { Incident.order(:id).pluck(:title) }
cached = Incident.cache { %w[user1 user2 user1].map { |user| Rbac.acting_as(user, &titles) } << titles.call }
nested = Incident.transaction do
  Rbac.acting_as('user2') { [Rbac.acting_as('user1', &titles), titles.call] } << titles.call
end
undone = Rbac.acting_as('user1') do
  Incident.transaction { Incident.delete_all && raise(ActiveRecord::Rollback) }
  titles.call
end
confined = Incident.transaction do
  Incident.connection.execute("SELECT rbac.act_as('user1', scope => 'org/2')")
  ActiveSupport::Deprecation.silence { Rbac.acting_as('user2') { break } }
  titles.call
end
puts JSON.generate([answers, cached, nested, undone, confined])
