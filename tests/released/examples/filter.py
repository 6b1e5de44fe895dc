from estimator_node import Filter

F = [[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]]
H = [[1, 0, 0, 0], [0, 1, 0, 0]]
estimator = Filter("etvbf", F=F, H=H, x0=[100, 100, 10, 10], P0=100, r=150, rho=0.997)

reference = estimator.predicted_measurement  # what you would feed back to the sensor
estimator.measurement([112.0, 107.5])  # γ = 1
estimator.silence(Y=0.015)  # γ = 0
estimator.blank()  # nothing is known about this step
print(estimator.x, estimator.P, estimator.R)
